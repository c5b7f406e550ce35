"""Delimited text: tables, the exports of lab software, and logs of a serial monitor."""
