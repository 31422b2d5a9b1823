# SPDX-License-Identifier: GPL-2.0

obj-m := plait.o
plait-y := $(addprefix kmod/, attr.o batch.o commit.o dentry.o device.o dir.o direct.o file.o \
	frame.o handle.o inode.o io.o lease.o lock.o mmap.o mount.o name.o read.o recall.o \
	request.o route.o small.o strand.o super.o takeover.o trace.o upcall.o write.o writeback.o \
	xattr.o)
plait-y += $(addprefix kmod/stack/, attr.o dentry.o dir.o direct.o file.o home.o inode.o io.o \
	lower.o name.o retry.o super.o xattr.o)
ccflags-y := -I$(obj)/kmod

# Each section of probe.c that this kernel compiles becomes a HAVE_ macro for compat.h.
probe = $(CC) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) $(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS) \
	-DMODULE -DKBUILD_MODNAME='"plait"' -fsyntax-only $<

quiet_cmd_features = PROBE   $@
      cmd_features = $(probe) && for f in $$(sed -n 's/^.ifdef PROBE_//p' $<); do \
	if $(probe) -DPROBE_$$f 2>/dev/null; then echo "$(pound)define HAVE_$$f"; fi; done >$@

$(obj)/kmod/features.h: $(src)/kmod/probe.c
	$(call cmd,features)

$(addprefix $(obj)/, $(plait-y)): $(obj)/kmod/features.h
clean-files := kmod/features.h
