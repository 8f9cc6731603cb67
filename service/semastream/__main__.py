from semastream.cli import main

main()
