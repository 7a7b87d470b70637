"""The zonal model fitted to a temperature record, and projections from that fit."""
