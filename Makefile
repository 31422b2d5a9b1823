export PATH := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/plait/bin:$(PATH)

PROTOS := $(wildcard internal/wire/pb/*.proto server/record/*.proto)
PROTOC = protoc --plugin=protoc-gen-go=$$(go tool -n protoc-gen-go) --go_opt=paths=source_relative

.PHONY: build generate

build:
	CGO_ENABLED=0 go build -o bin/plait ./tools/plait

generate:
	$(PROTOC) --go_out=. $(PROTOS)
