"""Files and DataFrames in, checked columns out."""
