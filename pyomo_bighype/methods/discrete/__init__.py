"""The search of a leader who has integer variables: relax, round, dive, and try neighbours."""
