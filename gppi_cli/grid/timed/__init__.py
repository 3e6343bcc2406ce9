"""Problems with time on one grid."""
