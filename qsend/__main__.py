from qsend.cli.main import main

raise SystemExit(main())
