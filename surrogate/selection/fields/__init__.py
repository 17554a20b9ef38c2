"""The search for a model of a field on a grid."""
