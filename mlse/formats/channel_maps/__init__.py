"""Channel maps: TOML files that tie a user's columns to our channels."""

from mlse.formats.channel_maps.binding import Binding
from mlse.formats.channel_maps.channel_map import ChannelMap, read_channel_map

__all__ = ["Binding", "ChannelMap", "read_channel_map"]
