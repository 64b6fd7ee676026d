"""CGMES 2.4.15 and 3.0 (IEC 61970-600): pandapower reads the XML, and this makes the grid."""
