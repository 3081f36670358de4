"""Followers with integer variables, solved by cuts on their value functions."""
