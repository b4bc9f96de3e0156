"""The self-tuning joint fit of all bands to the raw counts."""
