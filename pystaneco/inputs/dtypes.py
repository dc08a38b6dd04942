"""One way of storing each kind of value, so that no result depends on a column's width or its library."""

from decimal import Decimal

import numpy as np
import pandas as pd


def widened(table: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table with every number in 64 bits, and nothing held by Arrow or sparsely."""
    table = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype not in (np.dtype("float64"), np.dtype("int64")):
            table.isetitem(position, _widened(table.iloc[:, position]))
    return table


def _widened(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _widened(column.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        return _widened(_from_arrow(column))
    if dtype.kind == "f":
        return column.astype("float64" if isinstance(dtype, np.dtype) else "Float64")
    if dtype.kind in "iu" and not column.dropna().gt(2**63 - 1).any():
        return column.astype("int64" if isinstance(dtype, np.dtype) else "Int64")
    return column


def _from_arrow(column: pd.Series) -> pd.Series:
    import pyarrow

    values = pyarrow.array(column.array)
    if values.null_count and pyarrow.types.is_integer(values.type):
        return column.astype("Int64")
    plain = values.to_pandas(date_as_object=False).set_axis(column.index)
    return plain.astype(float) if pyarrow.types.is_decimal(values.type) else plain


def for_formula(column: pd.Series, in_arithmetic: bool) -> pd.Series:
    """A column with no missing values, as formulaic should see it: in a NumPy dtype, or as a categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if in_arithmetic and column.cat.categories.dtype.kind in "biuf":
            return for_formula(column.astype(object), True)
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbMm":
        return _widened(column)
    values = column.astype(object)
    inferred = values.astype(float) if all(isinstance(value, Decimal) for value in values) else values.infer_objects()
    return _widened(inferred) if inferred.dtype.kind in "biufMm" else values
