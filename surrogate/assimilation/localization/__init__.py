"""Local analyses on a grid."""
