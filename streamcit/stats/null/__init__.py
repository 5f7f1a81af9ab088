"""The law of a statistic under independence, given every stratum's margins."""
