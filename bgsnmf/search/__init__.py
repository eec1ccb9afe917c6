"""Example clips by keyword: from a folder, Openverse or Freesound."""
