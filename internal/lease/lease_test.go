package lease

import "testing"

var (
	modes = []Mode{None, Shared, Read, Alone}
	needs = []Need{NeedAttr, NeedAny, NeedRead, NeedWrite, NeedAlone}
)

func TestNobodyCachesBesideAWriter(t *testing.T) {
	for _, others := range modes {
		for _, need := range needs {
			granted, kept := Beside(others, need)
			if others.Within(kept) != kept {
				t.Errorf("for need %d, holders of %d keep %d, which they never had", need, others, kept)
			}
			if granted != None && kept != None && (granted != kept || granted == Alone) {
				t.Errorf("for need %d, %d is granted beside %d", need, granted, kept)
			}
		}
	}
}

func TestOneRecallIsEnoughToMeetANeed(t *testing.T) {
	for _, others := range modes {
		for _, need := range needs {
			_, kept := Beside(others, need)
			for _, left := range []Mode{kept, None} { // a holder may give back more than it was asked for
				granted, again := Beside(left, need)
				if surveyed := need == NeedAttr && left == Shared; again != left || granted.Meets(need) == surveyed {
					t.Errorf("need %d beside %d gets %d, and leaves them %d", need, left, granted, again)
				}
			}
		}
	}
}

func TestHoldersAreDisturbedNoMoreThanNeeded(t *testing.T) {
	for story, c := range map[string]struct {
		others        Mode
		need          Need
		granted, kept Mode
	}{
		"readers share":                      {Read, NeedRead, Read, Read},
		"a lone writer buffers":              {None, NeedWrite, Alone, None},
		"a reader leaves a writer its cache": {Alone, NeedRead, Read, Read},
		"a second writer joins the first":    {Alone, NeedWrite, Shared, Shared},
		"a stat lets writers go on":          {Shared, NeedAttr, None, Shared},
		"a read without a cache does too":    {Shared, NeedAny, Shared, Shared},
		"an append takes the file from them": {Shared, NeedAlone, Alone, None},
	} {
		if granted, kept := Beside(c.others, c.need); granted != c.granted || kept != c.kept {
			t.Errorf("%s: %d is granted and %d kept", story, granted, kept)
		}
	}
}

func TestALimitNeverAddsARight(t *testing.T) {
	for _, mode := range modes {
		for _, limit := range modes {
			left := mode.Within(limit)
			for _, need := range needs {
				if left.Meets(need) && (!mode.Meets(need) || !limit.Meets(need)) {
					t.Errorf("%d within %d is %d, which meets need %d", mode, limit, left, need)
				}
			}
			if left != limit.Within(mode) {
				t.Errorf("the order of the limits %d and %d matters", mode, limit)
			}
		}
	}
}
