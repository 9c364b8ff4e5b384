"""The completion experiments of the papers that torchlr follows."""
