"""Where examples come from, when they are not drawn: tables, folders of pictures, photos and public data sets."""
