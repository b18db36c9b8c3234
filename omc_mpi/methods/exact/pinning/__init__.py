"""Where each statistic has a draw of its own, that draw is pinned to the data and its density is the weight."""
