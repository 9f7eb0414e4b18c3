from drocli.cli.main import main

main()
