"""The certified designs as matrix inequalities, cluster by cluster, for any solver."""
