"""GeoJSON, KML and GPX. Each writer turns `Features` into the pieces of a file's text."""

from .features import Features
from .geojson import geojson
from .gpx import gpx
from .kml import kml

MAP_FORMATS = {".geojson": geojson, ".kml": kml, ".gpx": gpx}

__all__ = ["MAP_FORMATS", "Features"]
