"""Array tools that know no astronomy."""
