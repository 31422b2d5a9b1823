# For nfpm. scripts/build-packages fills build/package.
name: plait-dkms
arch: all
version: ${VERSION}
section: kernel
maintainer: The Plait project <plaitfs@users.noreply.github.com>
homepage: https://github.com/plaitfs/plait
license: GPL-2.0-only
description: |-
  Kernel module of the Plait file system
  DKMS builds it for each kernel whose headers are installed. Without it, mounts use FUSE.
depends: [dkms]
contents:
  - {src: kmod, dst: "/usr/src/plait-${VERSION}/kmod", type: tree, expand: true}
  - {src: Kbuild, dst: "/usr/src/plait-${VERSION}/Kbuild", expand: true}
  - {src: build/package/dkms.conf, dst: "/usr/src/plait-${VERSION}/dkms.conf", expand: true}
  - {src: build/package/modules-load.conf, dst: /usr/lib/modules-load.d/plait.conf}
  - {src: LICENSES/GPL-2.0, dst: /usr/share/doc/plait-dkms/copyright}
scripts:
  postinstall: build/package/dkms-installed
  preremove: build/package/dkms-removing
