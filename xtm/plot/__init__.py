"""Maps and diagnostic pictures of plain DataArrays and Datasets."""
