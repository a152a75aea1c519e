"""Reading the past: moments, versions, the trash and differences."""
