"""The methods of a fit, by topic. Each is a short call of the packages above; `api` puts them together."""
