package abi

import (
	"encoding/binary"
	"fmt"
	"os/exec"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
)

var wordStart = regexp.MustCompile(`([a-z])([A-Z])`)

func cField(name string) string {
	if name == "_" {
		return "zero"
	}
	return strings.ToLower(wordStart.ReplaceAllString(name, "${1}_$2"))
}

// The C compiler checks an assertion for each size, offset and constant that Go has.
func TestLayoutMatchesTheHeader(t *testing.T) {
	var program strings.Builder
	program.WriteString("#include <stddef.h>\n#include \"plait.h\"\n")
	assert := func(expression string, want uintptr) {
		fmt.Fprintf(&program, "_Static_assert(%s == %d, \"Go has %[2]d for %[1]s\");\n", expression, want)
	}
	for name, value := range map[string]any{
		"time": Time{}, "upcall": Head{}, "reply": Reply{}, "attr": Attr{}, "access": Access{}, "leased": Leased{},
		"dirent": Dirent{}, "usage": Usage{}, "hello": hello{}, "socket": socket{}, "op_stats": OpStats{},
		"strand_stats": StrandStats{}, "lock": Lock{}, "term": Term{}, "adoption": Adoption{}, "claim": Claim{},
		"recall": recall{}, "route": Route{}, "claims": claims{}, "lower_stats": LowerStats{},
	} {
		goType, cType := reflect.TypeOf(value), "struct plait_"+name
		if uintptr(binary.Size(value)) != goType.Size() {
			t.Errorf("%s has hidden padding", goType)
		}
		assert("sizeof("+cType+")", goType.Size())
		for field := range goType.Fields() {
			assert(fmt.Sprintf("offsetof(%s, %s)", cType, cField(field.Name)), field.Offset)
		}
	}
	for op := OpLookup; op < OpLimit; op++ {
		assert("PLAIT_OP_"+strings.ToUpper(op.String()), uintptr(op))
	}
	for name, value := range map[string]uintptr{
		"ABI_VERSION": Version, "MAX_STRANDS": MaxStrands, "MAX_NAME": MaxName, "MAX_TEXT": MaxText,
		"MAX_COPIES": MaxCopies, "PLAN_UNIT": layout.PlanUnit, "PLAN_UNITS": layout.PlanUnits, "IOC_SEVER": ioctlSever, "REFRESH_OUTDATED": RefreshOutdated,
		"MAX_BODY": MaxBody, "MIN_READ": MinRead, "OP_LIMIT": uintptr(OpLimit), "OPEN_WRITE": OpenWrite,
		"SET_MODE": SetMode, "SET_UID": SetUID, "SET_GID": SetGID, "SET_SIZE": SetSize, "SET_ATIME": SetAtime,
		"SET_MTIME": SetMtime, "IOC_HELLO": ioctlHello, "IOC_STRAND": ioctlStrand, "IOC_OP_STATS": ioctlOpStats,
		"IOC_STRAND_STATS": ioctlStrandStats, "IOC_RECALL": ioctlRecall, "IOC_RENEW": ioctlRenew, "IOC_ADOPT": ioctlAdopt,
		"IOC_CLAIMS": ioctlClaims, "IOC_LOWER_STATS": ioctlLowerStats, "COMMIT_GAPS": CommitGaps, "LIST_TRUSTED": ListTrusted, "XATTR_REMOVE": XattrRemove,
		"XATTR_DROP_SGID": XattrDropSGID, "ATTR_SETTLED": AttrSettled, "ATTR_BARE": AttrBare, "ATTR_THROUGH": AttrThrough,
		"CLAIM_LEASE": ClaimLease, "CLAIM_HANDLE": ClaimHandle, "CLAIM_LOCK": ClaimLock, "CLAIM_CALL": ClaimCall,
		"SHARED": uintptr(lease.Shared), "READ": uintptr(lease.Read), "ALONE": uintptr(lease.Alone),
		"NEED_ANY": uintptr(lease.NeedAny), "NEED_READ": uintptr(lease.NeedRead),
		"NEED_WRITE": uintptr(lease.NeedWrite), "NEED_ALONE": uintptr(lease.NeedAlone),
		"PROCESS_LOCK": uintptr(lock.Process), "DESCRIPTION_LOCK": uintptr(lock.Description), "FLOCK": uintptr(lock.Flock),
		"READ_LOCKED": uintptr(lock.Shared), "WRITE_LOCKED": uintptr(lock.Exclusive),
	} {
		assert("PLAIT_"+name, value)
	}

	cc := exec.CommandContext(t.Context(), "gcc", "-fsyntax-only", "-I../../../kmod/uapi", "-xc", "-")
	cc.Stdin = strings.NewReader(program.String())
	if out, err := cc.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
