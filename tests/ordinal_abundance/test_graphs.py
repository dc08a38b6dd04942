from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import Delaunay

from pystaneco import InputError
from pystaneco.geometry.graphs import Graph, distance_graph, edge_list_graph, grid_graph, polygon_graph, voronoi_graph

LATTICE = np.indices((5, 4)).reshape(2, -1).T.astype(float)


def edges(graph):
    return set(map(tuple, graph.edges.tolist()))


def within(points, reach):
    near = np.linalg.norm(points[:, None] - points, axis=2) < reach
    return set(map(tuple, np.argwhere(np.triu(near, 1)).tolist()))


def test_pairs_lose_repeats_and_loops():
    graph = Graph.of_pairs(5, [(1, 0), (0, 1), (2, 2), (3, 1)])
    assert graph.edges.tolist() == [[0, 1], [1, 3]]
    assert graph.components().tolist() == [0, 0, 1, 0, 2]
    assert graph.laplacian().toarray()[1].tolist() == [-1, 2, 0, -1, 0]


@pytest.mark.parametrize(("corners", "reach"), [(True, 1.5), (False, 1.1)])
def test_a_grid_with_holes_and_rounded_unequal_spacing(corners, reach):
    kept = np.delete(LATTICE[LATTICE[:, 0] != 2], 5, axis=0)
    degrees = np.round(kept * [1 / 60, 1 / 30] + [18.3, -34.1], 4)
    assert edges(grid_graph(degrees, corners)) == within(kept, reach)


@pytest.mark.parametrize("decimals", [0, 6])
def test_scattered_points_are_not_a_grid(decimals):
    with pytest.raises(InputError, match="regular grid"):
        grid_graph(np.random.default_rng(1).uniform(0, 300, (60, 2)).round(decimals))


def test_a_distance_includes_its_own_length():
    assert edges(distance_graph(LATTICE * 0.1, 0.1)) == within(LATTICE, 1.1)


def test_an_edge_list_goes_by_label():
    labels = pd.Index(["c", "a", "b"])
    assert edges(edge_list_graph(pd.DataFrame([("a", "c"), ("b", "a")]), labels)) == {(0, 1), (1, 2)}
    with pytest.raises(InputError, match=r"'z'.*row 1"):
        edge_list_graph(pd.DataFrame([("a", "c"), ("z", "a")]), labels)


@pytest.mark.parametrize(("corners", "reach"), [(True, 1.5), (False, 1.1)])
def test_polygons_that_touch_up_to_rounding(corners, reach):
    shapely = pytest.importorskip("shapely")
    boxes = shapely.box(*(LATTICE * 0.1).T, *(LATTICE * 0.1 + 0.1 - 1e-12).T)
    assert edges(polygon_graph(boxes, corners)) == within(LATTICE, reach)


def test_voronoi_neighbours_are_delaunay_edges_in_any_units():
    points = np.random.default_rng(1).uniform(size=(40, 2))
    expected = {pair for corners in Delaunay(points).simplices.tolist() for pair in combinations(sorted(corners), 2)}
    assert edges(voronoi_graph(points)) == edges(voronoi_graph(points * 1000 + 6e6)) == expected


@pytest.mark.parametrize("angle", [0, 0.3, 1.1])
def test_voronoi_cells_of_a_grid_have_no_diagonals(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    assert edges(voronoi_graph(LATTICE @ turn * 100 + 6e6)) == within(LATTICE, 1.1)


def test_voronoi_survives_lines_and_repeats():
    along = np.array([0.0, 3, 1, 1, 7])[:, None]
    expected = {(0, 2), (0, 3), (2, 3), (1, 2), (1, 3), (1, 4)}
    assert edges(voronoi_graph(along * [0.3, 0.7] + 5)) == edges(voronoi_graph(along)) == expected
    assert edges(voronoi_graph(np.ones((2, 2)))) == {(0, 1)}
    assert edges(voronoi_graph(np.ones((1, 2)))) == set()
    assert edges(voronoi_graph(np.array([[0.0, 0], [1, 0], [0, 1]]))) == {(0, 1), (0, 2), (1, 2)}
