"""What a part sets, counts and returns, and how a stand-in does the same."""
