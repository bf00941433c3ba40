"""Effect sizes: what studies report in, an estimate and its sampling variance out."""
