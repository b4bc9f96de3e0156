"""The Bokeh page."""
