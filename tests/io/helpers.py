def entries(observations):
    """A sorted list of (row id, column id, value)."""
    rows = observations.row_ids[observations.rows.numpy()]
    cols = observations.col_ids[observations.cols.numpy()]
    return sorted(zip(rows.tolist(), cols.tolist(), observations.values.tolist(), strict=True))
