export PATH := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/plait/bin:$(PATH)

# A static binary. The linter and the tests then also reuse what its build compiled.
export CGO_ENABLED := 0

PREFIX ?= /usr/local
# mount(8) looks for its helpers in /sbin, whatever the prefix.
HELPERS ?= /sbin
KERNELS := 6.1 6.12
FUZZTIME ?= 30s

PROTOS := $(wildcard internal/wire/pb/*.proto server/record/*.proto)
PROTOC = protoc --plugin=protoc-gen-go=$$(go tool -n protoc-gen-go) --go_opt=paths=source_relative
SCRIPTS = $(shell grep -rlE '^\#!.*sh$$' .ci scripts vagrant packaging --exclude-dir=.vagrant) scripts/common.sh
UNITS = $(shell go list ./... | grep -v '/test$$')
# The race detector needs cgo; the tag keeps Pebble on the Go code that the binary has.
RACE = CGO_ENABLED=1 go test -race -vet=off -tags pebblegozstd
# A state machine with no goroutines, which the detector slows tenfold. A soak races it too.
SEQUENTIAL := server/meta/namespace
GUESTS := $(KERNELS:%=test-guest-%)
# Adds to a -test.skip pattern the tests that only a soak runs.
LONG = $(if $(PLAIT_SOAK),,|Soak)
# Emulation is slow, so outside a soak each guest leaves some tests out. 6.1 leaves most of its own to 6.12.
LEFT_TO_THE_HOST = |BadInput|Addresses|ATreeAnd|TwoDaemons|ThatCannotWork|AManagedVolume|WhatItLacks
LEFT_TO_THE_HOST := $(LEFT_TO_THE_HOST)|WaitOutAnOutage|ALayoutIsSet|WritesGoOn|ThePolicy|WhoIsNotRoot|TestTheManual|StoredSample
LEFT_OUT_6.1 = |TestShards|TestSnapshots|OutlastTheLeader|DeathOf|DamagedData|CopiesAreSplit|OpensNoSocket|TestUnmounting|TestPOSIX/posixtest
LEFT_OUT_6.1 := $(LEFT_OUT_6.1)|TestCoherence|ACallThatWaits|ASilentClient|ANewDaemon|BrokenStrands|Journal|TestDeferred|Dirsync|SmallFilesNeed|AnFsyncCovers|TestKeys
LEFT_OUT_6.1 := $(LEFT_OUT_6.1)|WaysToMount|TakeTurns|NamesAndAttributes|Trace|NFS|Rails|AnFsyncFails|LetsNoScattered|FioVerifies$(LEFT_TO_THE_HOST)
LEFT_OUT_6.12 = |TestCoherence/kernel-fuse|TestCoherence/no_small|DeathOfADaemon|FioAndAnUntar|MountsEndCleanly
LEFT_OUT_6.12 := $(LEFT_OUT_6.12)|OfGluster/ttom|TestPOSIX/posixtest/ReadDirBasic|TraceSplits/kprobes|TestSnapshots/chain$(LEFT_TO_THE_HOST)

# This kernel has no BTF.
LEFT_OUT_debug = |Trace
test-guest-debug: export PLAIT_GUEST_TIMEOUT ?= 7200

MAKEFLAGS += --no-print-directory

.PHONY: build generate up down install package test-packages
.PHONY: test lint lint-go lint-generated lint-scripts lint-module test-unit test-fuse test-guest $(GUESTS) test-guest-debug build/e2e.test build/skewed/plait build/steps/plait build/layers/plait
.PHONY: soak fuzz bench profile bench-copies bench-collectives bench-scale bench-units bench-snapshots bench-rails bench-trace bench-locks bench-burst

build:
	go build -o bin/plait ./tools/plait

generate:
	$(PROTOC) --go_out=. $(PROTOS)
	scripts/build-probes bpf
	PLAIT_UPDATE=1 go test -count 1 -run 'Reference|Surface' ./tools/plait

up:
	@scripts/install-deps run
	@$(MAKE) build
	@scripts/load-module
	@mkdir -p mnt
	@bin/plait up mnt
	@echo
	@echo 'Try:'
	@echo '  cp -r bin mnt/ && ls -l mnt/bin         use it like any directory'
	@echo '  bin/plait layout get mnt/bin/plait      see where a file is'
	@echo '  bin/plait stats mnt                     see calls, and bytes by strand'
	@echo '  make down                               unmount and stop; the data stays in .plait'

down: build
	bin/plait down

install:
	@test -x bin/plait || { echo 'bin/plait is missing: run make build first' >&2; exit 1; }
	install -D bin/plait $(DESTDIR)$(PREFIX)/bin/plait
	install -d $(DESTDIR)$(HELPERS)
	ln -sf $(PREFIX)/bin/plait $(DESTDIR)$(HELPERS)/mount.plait

package:
	scripts/install-deps package
	scripts/build-packages

test-packages: package
	packaging/trial/run

# The module's checks use one core, and the host's tests often wait. So CI runs these in pairs.
PAIRED = $(if $(CI),-j2 --output-sync)
# The profile would have each of the three builds compile every package once more. A soak has it.
test: export GOFLAGS := $(shell go env GOFLAGS 2>/dev/null) -pgo=off
test:
	scripts/install-deps test
	$(MAKE) $(PAIRED) lint test-unit
	$(MAKE) $(PAIRED) test-fuse test-guest

lint: lint-go lint-generated lint-scripts lint-module

lint-go:
	GOGC=400 golangci-lint run ./...

lint-generated:
	rm -rf build/_generated && mkdir -p build/_generated
	$(PROTOC) --go_out=build/_generated $(PROTOS)
	@for file in $(PROTOS:.proto=.pb.go); do \
		diff -I '^//.*protoc  *v' $$file build/_generated/$$file || { echo "$$file is stale: run make generate" >&2; exit 1; }; \
	done
	scripts/build-probes build/_generated
	@for file in bpf/*_bpfel.*; do \
		cmp $$file build/_generated/$${file#bpf/} || { echo "$$file is stale: run make generate" >&2; exit 1; }; \
	done

lint-scripts:
	shellcheck -x $(SCRIPTS)

lint-module:
	scripts/checkpatch
	for kernel in $(KERNELS); do scripts/build-module --check --kernel $$kernel || exit; done

test-unit:
	$(RACE) -timeout 10m $(filter-out %/$(SEQUENTIAL),$(UNITS))
	go test -vet=off ./$(SEQUENTIAL)

build/e2e.test:
	go test -c -vet=off -o $@ ./test

build/skewed/plait:
	scripts/build-skewed

build/steps/plait:
	go build -pgo=off -tags steps -o $@ ./tools/plait

build/layers/plait:
	go build -pgo=off -trimpath -tags layers -o $@ ./tools/plait

test-fuse: build build/e2e.test build/steps/plait
	build/e2e.test -test.v -test.skip '^TestModule$(LONG)' $(TESTFLAGS)

# One at a time: an emulated CPU spins while it waits for another, so guests that share cores slow down manyfold.
test-guest: build build/e2e.test
	for guest in $(GUESTS); do $(MAKE) -o build -o build/e2e.test $$guest || exit; done

# No front end plays a part in the tests of servers, so the host's run covers them. The quick start builds, which a guest cannot.
$(GUESTS) test-guest-debug: test-guest-%: build build/e2e.test $(if $(PLAIT_SOAK),build/skewed/plait build/steps/plait)
	vagrant/run --kernel $* build/e2e.test -test.v -test.skip '^TestServers|QuickStart$(LONG)$(if $(PLAIT_SOAK),,$(LEFT_OUT_$*))' $(TESTFLAGS)

soak: export PLAIT_SOAK = 1
soak: export PLAIT_GUEST_TIMEOUT = 7200
soak:
	scripts/install-deps test
	RAPID_CHECKS=2000 $(RACE) -count 1 -timeout 2h $(UNITS)
	$(MAKE) fuzz
	$(MAKE) test-packages
	$(MAKE) test-fuse
	$(MAKE) test-guest
	PLAIT_SOAK= $(MAKE) test-guest-debug

fuzz:
	scripts/fuzz $(FUZZTIME) $(UNITS)

# Rewrites the figures in the README and in docs/performance.md. TESTFLAGS='-test.bench SpeedGrowth' picks a part.
bench: build build/e2e.test build/layers/plait
	scripts/install-deps bench
	build/e2e.test -test.run '^$$' -test.bench '^BenchmarkSpeed' -test.benchtime 1x $(TESTFLAGS) >build/bench.out || { cat build/bench.out; exit 1; }
	PLAIT_GUEST_TIMEOUT=1800 vagrant/run build/e2e.test -test.run '^$$' -test.bench FrontEnds -test.benchtime 1x $(TESTFLAGS) >>build/bench.out
	scripts/publish-figures build/bench.out

# Rewrites the profile that guides the build.
profile: build build/e2e.test build/layers/plait
	rm -rf build/profiles && mkdir build/profiles
	PLAIT_PROFILES=$(CURDIR)/build/profiles build/e2e.test -test.run '^$$' -test.bench Profile -test.benchtime 1x
	cd build/layers && go tool pprof -proto -output ../../tools/plait/default.pgo plait ../profiles/*.pprof

bench-copies: build build/e2e.test
	build/e2e.test -test.run '^$$' -test.bench Copies -test.benchtime 3x $(TESTFLAGS)

# Rewrites the runs that the simulator is fitted to, and so its figure too.
bench-collectives: build build/e2e.test
	build/e2e.test -test.run '^$$' -test.bench Collectives -test.benchtime 1x $(TESTFLAGS)
	go run ./tools/sim collectives --svg docs/collectives.svg

bench-scale: build build/e2e.test
	build/e2e.test -test.run '^$$' -test.bench Scale -test.benchtime 1x $(TESTFLAGS)

bench-snapshots: build build/e2e.test
	build/e2e.test -test.run '^$$' -test.bench Snapshot -test.benchtime 1x $(TESTFLAGS)

bench-rails: build build/e2e.test
	build/e2e.test -test.run '^$$' -test.bench Rails -test.benchtime 1x $(TESTFLAGS)

bench-trace: build build/e2e.test
	build/e2e.test -test.run '^$$' -test.bench TraceCost -test.benchtime 1x $(TESTFLAGS)

# In a guest, since few hosts allow fentry or kprobes to all. Rewrites the chart.
bench-locks: build build/e2e.test
	PLAIT_GUEST_TIMEOUT=3600 vagrant/run build/e2e.test -test.run '^$$' -test.bench InodeLocks -test.benchtime 1x $(TESTFLAGS) >build/locks.out
	sed '/^<svg/,/^<\/svg>/d' build/locks.out
	sed -n '/^<svg/,/^<\/svg>/p' build/locks.out >docs/locks.svg

# Rewrites the chart.
bench-burst: build build/e2e.test
	go run ./tools/sim burst --paper --svg docs/burst.svg
	build/e2e.test -test.run WritesTwiceTheFlash $(TESTFLAGS)

bench-units: build build/e2e.test
	build/e2e.test -test.run '^$$' -test.bench Unit -test.benchtime 1x $(TESTFLAGS)
	go test -run '^$$' -bench CreateWithAMap ./server/meta/namespace
