"""Summaries, tables, plots and adapters. Knows labelled numbers only."""
