from bvfs_server.main import main

main()
