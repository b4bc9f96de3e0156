"""From raw detector columns to voxels."""
