"""The ordinary estimate on other rows: with those set aside, or without some that were kept."""
