"""Data sets with no pinned original. They load only from $PYSTANECO_DATA."""

from pystaneco.datasets._source import Source

LOCAL = {
    "barents": Source("Fossheim, Nilssen and Aschan 2006; R package PLNmodels, GPL-3 or later", ("tows.csv",)),
    "bryce": Source("Bryce Canyon National Park survey; R package labdsv, GPL-2 or later", ("sites.csv", "cover.csv")),
    "fish": Source("UC Davis Suisun Marsh Fish Study; R package LTMRdata, GPL-3", ("trawls.csv.gz",)),
    "salamanders": Source("Price et al. 2016; R package glmmTMB, AGPL-3", ("counts.csv",)),
    "moose": Source("Alaska Department of Fish and Game, CC0; R package spmodel", ("samples.csv", "grid.csv")),
    "sst": Source("Pacific sea surface temperature anomalies; R package STRbook, GPL", ("frames.csv.gz",)),
    "sulfate": Source("National Atmospheric Deposition Program; R package spmodel, GPL-3", ("samples.csv", "grid.csv")),
    "thames": Source(
        "Centre for Ecology & Hydrology Thames Initiative (Bowes et al.); UK National River Flow Archive",
        ("samples.csv", "sites.csv"),
    ),
    "uvas": Source("Bencala and Walters 1983; R package simecolModels, GPL-2 or later", ("samples.csv",)),
    "wetlands": Source("US EPA National Wetland Condition Assessment 2011", ("sites.csv",)),
    "wren": Source("North American Breeding Bird Survey; R package STRbook, GPL", ("counts.csv",)),
}
