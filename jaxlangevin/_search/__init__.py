"""From starts to ranked minima: first on the moments, and then on the samples."""
