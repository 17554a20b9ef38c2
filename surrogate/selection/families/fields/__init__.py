"""Models of fields on a grid."""
