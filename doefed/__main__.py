from doefed.cli import main

main(prog_name="doefed")
