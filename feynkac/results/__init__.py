"""What filters report: steps, results, and the store of summaries behind them."""
