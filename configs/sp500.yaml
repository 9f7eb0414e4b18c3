# Twenty stocks, given the index's recent volatility. docs/backtests.md says where sp500_prices.csv comes from.
problem:
  type: portfolio
  outcomes: [AAPL, AMD, BAC, BBY, CVX, GE, HD, JNJ, JPM, KO, LLY, MRK, MSFT, PEP, PFE, PG, RRC,
    UNH, WMT, XOM]
  tail: 0.05
  return_weight: 1
data:
  time: Date
  prices: true
  derive:
    volatility: {volatility: 20, of: SP500, returns: true}
