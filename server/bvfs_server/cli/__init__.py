"""The subcommands of `bvfs-server`: parse, make one call, print."""
