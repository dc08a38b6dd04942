from pystaneco.cli import main

raise SystemExit(main())
