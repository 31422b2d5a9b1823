version: "2"

run:
  timeout: 10m

linters:
  default: standard
  enable:
    - asciicheck
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - funlen
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - godox
    - intrange
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - nosprintfhostport
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      # Imports point one way: tools, daemon, client, internal; and server, internal.
      rules:
        internal:
          files: ["**/internal/**"]
          deny:
            - pkg: github.com/plaitfs/plait/client
            - pkg: github.com/plaitfs/plait/daemon
            - pkg: github.com/plaitfs/plait/server
        client:
          files: ["**/client/**", "!$test"]
          deny:
            - pkg: github.com/plaitfs/plait/daemon
            - pkg: github.com/plaitfs/plait/server
        daemon:
          files: ["**/daemon/**", "!$test"]
          deny:
            - pkg: github.com/plaitfs/plait/server
        server:
          files: ["**/server/**", "!$test"]
          deny:
            - pkg: github.com/plaitfs/plait/client
            - pkg: github.com/plaitfs/plait/daemon
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    funlen:
      lines: 80
      statements: -1
    gocognit:
      min-complexity: 35
    misspell:
      ignore-rules: [dialling, exportfs, misspelt]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      enable-default-rules: true
      rules:
        - name: file-length-limit
          arguments: [{ max: 500 }]
  exclusions:
    rules:
      # A test's deferred Close only tidies up.
      - path: _test\.go
        linters: [errcheck]
        source: defer .*Close\(\)

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/plaitfs/plait]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
