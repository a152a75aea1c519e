"""Taking back one activity: a merge of its reverse into the present."""
