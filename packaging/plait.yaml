# For nfpm. scripts/build-packages fills build/package.
name: plait
arch: ${ARCH}
version: ${VERSION}
section: admin
maintainer: The Plait project <plaitfs@users.noreply.github.com>
homepage: https://github.com/plaitfs/plait
license: Apache-2.0
description: |-
  Parallel file system for Linux clusters
  Its servers, its client and its tools, as one static program.
recommends: [fuse3]
suggests: [plait-dkms]
contents:
  - {src: build/package/plait, dst: /usr/bin/plait}
  - {src: ../bin/plait, dst: /usr/sbin/mount.plait, type: symlink}
  - {src: packaging/systemd/*.service, dst: /usr/lib/systemd/system/}
  - {src: packaging/systemd/plait-generator, dst: /usr/lib/systemd/system-generators/plait-generator}
  - {src: packaging/systemd/plait.sysusers, dst: /usr/lib/sysusers.d/plait.conf}
  - {src: build/package/man/*, dst: /usr/share/man/man8/}
  - {src: build/package/plait.bash, dst: /usr/share/bash-completion/completions/plait}
  - {src: build/package/plait.zsh, dst: /usr/share/zsh/vendor-completions/_plait, packager: deb}
  - {src: build/package/plait.zsh, dst: /usr/share/zsh/site-functions/_plait, packager: rpm}
  - {src: build/package/plait.fish, dst: /usr/share/fish/vendor_completions.d/plait.fish}
  - {src: docs/*, dst: /usr/share/doc/plait/}
  - {src: packaging/prometheus/*, dst: /usr/share/plait/prometheus/}
  - {src: packaging/slurm/*, dst: /usr/share/plait/slurm/}
  - {src: LICENSE, dst: /usr/share/doc/plait/copyright}
scripts:
  postinstall: packaging/hooks/installed
  preremove: packaging/hooks/removing
