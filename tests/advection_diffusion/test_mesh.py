import numpy as np
import pytest
import shapely

import pystaneco as pse
from pystaneco.geometry.mesh import locate
from tests.advection_diffusion.plumes import basis, uneven_line, uneven_triangles

HORSESHOE = [(0, 0), (6, 0), (6, 5), (3.1, 5), (3.1, 1), (2.9, 1), (2.9, 4.4), (0, 4.4)]
ISLAND = [(4, 1), (5, 1), (4.5, 2)]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def star(seed):
    rng = np.random.default_rng(seed)
    angles = (np.arange(14) + rng.uniform(0, 0.9, 14)) * 2 * np.pi / 14
    return rng.uniform(0.5, 4, (14, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    "outline, holes",
    [(HORSESHOE, []), (HORSESHOE[::-1], [ISLAND]), (np.add(HORSESHOE, 4e6), []), *((star(i), []) for i in range(8))],
)
def test_triangles_fill_exactly_a_concave_outline(outline, holes):
    mesh, shape = pse.Mesh.polygon(outline, 0.8, holes), shapely.Polygon(outline, holes)
    triangles = shapely.polygons(mesh.nodes[mesh.cells])
    assert mesh.sizes.sum() == pytest.approx(shape.area)
    assert shapely.union_all(triangles).symmetric_difference(shape).area < 1e-6
    assert np.linalg.norm(mesh.nodes[mesh.cells] - mesh.nodes[np.roll(mesh.cells, 1, 1)], axis=2).max() < 2 * 0.8
    points = np.random.default_rng(0).uniform(mesh.nodes.min(axis=0), mesh.nodes.max(axis=0), (200, 2))
    np.testing.assert_array_equal(mesh.contains(points), shapely.contains_xy(shape, *points.T))


def test_a_shapely_polygon_brings_its_holes():
    mesh = pse.Mesh.polygon(shapely.Polygon(HORSESHOE, [ISLAND]), 1)
    np.testing.assert_array_equal(mesh.cells, pse.Mesh.polygon(HORSESHOE, 1, [ISLAND]).cells)


@pytest.mark.parametrize("mesh", [uneven_line(), uneven_triangles()], ids=repr)
def test_interpolation_equals_scikit_fem(mesh):
    rng = np.random.default_rng(1)
    points, values = rng.uniform(0, 2.4, (30, mesh.nodes.shape[1])), rng.normal(size=len(mesh.nodes))
    around, weights = locate(mesh, points)
    np.testing.assert_allclose((values[around] * weights).sum(axis=1), basis(mesh).probes(points.T) @ values)
    assert mesh.contains(mesh.nodes).all()


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: pse.Mesh.triangles([*SQUARE, (2, 0)], [[0, 1, 2], [0, 2, 3], [0, 1, 4]]), "cells 2 are degenerate"),
        (lambda: pse.Mesh.triangles(SQUARE, [[0, 1, 2], [0, 3, 3]]), "cells 1 are degenerate"),
        (lambda: pse.Mesh.triangles(SQUARE, [[1, 2, 3], [1, 3, 4]]), "Count from 0"),
        (lambda: pse.Mesh.triangles(SQUARE, [[0, 1, 2]]), "nodes 3 belong to no cell"),
        (lambda: pse.Mesh.triangles(SQUARE, [[0, 1, 2], [0, 1, 3]]), "cells 0, 1 overlap"),
        (lambda: pse.Mesh.triangles([*SQUARE, (0, 0)], [[0, 1, 2], [4, 2, 3]]), "nodes 0, 4 share"),
        (lambda: pse.Mesh.triangles(SQUARE, [[0, 1, 2, 3]]), "rows of 3 whole numbers"),
        (lambda: pse.Mesh.line(20), "at least two different positions"),
        (lambda: pse.Mesh.rectangle([0, np.nan], [0, 1]), "x_nodes must be finite"),
        (lambda: pse.Mesh.polygon([(0, 0), (1, 1), (1, 0), (0, 1)], 0.3), "crosses or touches itself"),
        (lambda: pse.Mesh.polygon([(0, 0), (1, 1), (2, 2)], 0.3), "do not lie on one line"),
        (lambda: pse.Mesh.polygon(SQUARE, 0.3, [ISLAND]), "must lie inside"),
        (lambda: pse.Mesh.polygon(SQUARE, 0), "one positive number"),
        (lambda: pse.Mesh.polygon(SQUARE, 1e-7), "Choose a larger one"),
    ],
)
def test_bad_meshes_are_refused(build, message):
    with pytest.raises(pse.InputError, match=message):
        build()
