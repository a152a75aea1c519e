"""What users do to accounts, their own and each other's, with no operator."""
