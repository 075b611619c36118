"""The ways in which people keep an age-structured stock on disk, and how each becomes one set of tables."""
