from gaptune.cli.main import main

main()
