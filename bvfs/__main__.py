from bvfs.cli.main import main

main()
