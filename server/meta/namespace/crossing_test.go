package namespace

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// world is shards in one store, and a driver that takes the steps of each crossing in turn.
type world struct {
	Whole
	*testShard
	between func()              // runs after each step
	paths   map[string]*pb.Attr // as of the last walk
}

func newWorld(t tester, shards uint32) *world {
	w := &world{testShard: newShard(t), between: func() {}}
	w.Whole = NewWhole(w.db, shards)
	for s := Shard(1); uint32(s) < shards; s++ {
		w.on(s, &record.Command{Kind: &record.Command_Map{Map: w.Map().Map}})
		w.on(s, &record.Command{Kind: &record.Command_BeginSession{BeginSession: testSession}})
	}
	w.walk()
	return w
}

func (w *world) on(s Shard, command *record.Command) Result {
	encoded, _ := proto.Marshal(command)
	batch := w.db.NewIndexedBatch()
	defer batch.Close()
	result, err := s.Apply(batch, encoded)
	if err != nil || result.Err != nil || batch.Commit(pebble.NoSync) != nil {
		w.t.Fatalf("%v on shard %d: %v, %v", command, s, err, result.Err)
	}
	return result
}

// cross involves every shard, and makes a new inode on home.
func (w *world) cross(change *pb.Change, home Shard) uint32 {
	w.sequence++
	names := slices.DeleteFunc([]*pb.Name{
		change.GetMake().GetName(), change.GetLink().GetName(), change.GetRemove().GetName(), change.GetRename().GetFrom(), change.GetRename().GetTo(),
	}, func(name *pb.Name) bool { return name == nil })
	driver, facts := ShardOf(names[0].Dir), &record.Facts{Parents: map[uint64]uint64{}}
	crossing := &record.Crossing{Attempt: &record.Attempt{Id: w.sequence, Driver: uint32(driver), Session: testSession, Sequence: w.sequence}, Facts: facts}
	inodes := []uint64{change.GetLink().GetInode()}
	for _, name := range names {
		inode, _ := w.Of(name.Dir).Named(name)
		facts.Names, inodes = append(facts.Names, &pb.Named{Name: name, Inode: inode}), append(inodes, name.Dir, inode)
		for dir := name.Dir; dir != root; dir = facts.Parents[dir] {
			maps.Copy(facts.Parents, w.Of(dir).Parents(dir))
		}
	}
	for _, inode := range inodes {
		if fact := w.Of(inode).Fact(inode); fact != nil {
			facts.Inodes = append(facts.Inodes, fact)
		}
	}
	for s := range Shard(len(w.views)) {
		hold := &record.Hold{Attempt: crossing.Attempt, Makes: s == home && change.GetMake() != nil}
		facts.Made += w.on(s, &record.Command{Kind: &record.Command_Hold{Hold: hold}}).Made
		crossing.Shards = append(crossing.Shards, uint32(s))
	}
	if change.GetMake() != nil {
		change.GetMake().Inode = facts.Made
	}
	batch := &pb.Batch{Session: testSession, Sequence: w.sequence, Floor: w.sequence, Changes: []*pb.Change{change}}
	result := w.on(driver, &record.Command{Kind: &record.Command_Batch{Batch: batch}, Crossing: crossing})
	finish := &record.Finish{Attempt: w.sequence, Crossing: w.views[driver].Crossing(testSession, w.sequence)}
	for _, s := range append(crossing.Shards, uint32(home)) { // a second time does nothing
		w.between()
		w.on(Shard(s), &record.Command{Kind: &record.Command_Finish{Finish: finish}})
	}
	w.on(driver, &record.Command{Kind: &record.Command_Forget{Forget: &record.Attempts{Attempts: []*record.Attempt{crossing.Attempt}}}})
	return result.Outcomes[0].Status
}

// walk returns every inode by its path, with "" for the root.
func (w *world) walk() map[string]*pb.Attr {
	found := map[string]*pb.Attr{}
	var visit func(path string, number uint64)
	visit = func(path string, number uint64) {
		found[path] = w.Inode(number).GetAttr()
		listed, _ := w.Of(number).ReadDir(&pb.ReadDirRequest{Dir: number, Position: firstPosition, Limit: wire.MaxReadDir})
		for _, entry := range listed.GetEntries() {
			visit(path+"/"+string(entry.Name), entry.Inode)
		}
	}
	visit("", root)
	w.paths = found
	return found
}

func (w *world) outline() string {
	lines := map[string]string{}
	for path, attr := range w.walk() {
		lines[path] = fmt.Sprint(attr.GetMode(), attr.GetLinks(), attr.GetSize())
	}
	return fmt.Sprint(lines)
}

func (w *world) audit() (findings []Finding) {
	if err := w.Audit(context.Background(), &pb.FsckReply{}, func(f Finding) { findings = append(findings, f) }); err != nil {
		w.t.Fatalf("%v", err)
	}
	return findings
}

func (w *world) wantSound() {
	if findings := w.audit(); len(findings) > 0 {
		w.t.Fatalf("%v", findings)
	}
}

// drawChange returns one that can be made in any world that has these paths.
func drawChange(t *rapid.T, paths []string) func(*world) *pb.Change {
	from, to := rapid.SampledFrom(paths).Draw(t, "from"), rapid.SampledFrom(paths).Draw(t, "to")
	names := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b"}), 2, 2).Draw(t, "names")
	kind, flags := rapid.IntRange(0, 9).Draw(t, "kind"), rapid.SampledFrom([]uint32{0, 0, unix.RENAME_EXCHANGE, unix.RENAME_NOREPLACE}).Draw(t, "flags")
	return func(w *world) *pb.Change {
		at := w.paths
		first, second := in(at[from].Inode, names[0]), in(at[to].Inode, names[1])
		switch kind {
		case 0, 1, 2:
			return w.making(first, syscall.S_IFDIR)
		case 3:
			return w.making(first, syscall.S_IFREG)
		case 4:
			return linking(first, at[to].Inode)
		case 5:
			return removing(first, flags == 0)
		}
		return renaming(first, second, flags)
	}
}

func (w *world) grow(t *rapid.T, changes int, then func(change func(*world) *pb.Change, status uint32)) {
	for range changes {
		change := drawChange(t, slices.Sorted(maps.Keys(w.paths)))
		then(change, w.cross(change(w), Shard(rapid.IntRange(0, len(w.views)-1).Draw(t, "home"))))
	}
}

func TestThreeShardsDoWhatOneDoesAndAreSoundAfterEachStep(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		three, one := newWorld(t, 3), newWorld(t, 1)
		if rapid.IntRange(0, 9).Draw(t, "audited") == 0 {
			three.between = three.wantSound
		}
		three.grow(t, 20, func(change func(*world) *pb.Change, status uint32) {
			if want := one.change(change(one)).Status; status != want || (status == 0 && three.outline() != one.outline()) {
				t.Fatalf("status %d for %d, and\n%s for\n%s", status, want, three.outline(), one.outline())
			}
		})
		if three.wantSound(); three.outline() != one.outline() {
			t.Fatalf("a change that failed left %s", three.outline())
		}
	})
}

func TestARestoreFinishesACrossingThatWasDecided(t *testing.T) {
	w := newWorld(t, 2)
	w.between = func() {
		batch := w.db.NewIndexedBatch()
		defer batch.Close()
		shards, err := Restore(batch, time.Now(), nil)
		restored := &world{Whole: NewWhole(batch, shards), testShard: w.testShard}
		if restored.wantSound(); err != nil || restored.walk()["/d"].GetLinks() != 2 || len(restored.views[1].Holds()) > 0 {
			t.Errorf("%s, %v", restored.outline(), err)
		}
	}
	w.cross(w.making(in(root, "d"), syscall.S_IFDIR), 1)
}

// repair does what fsck does.
func (w *world) repair() (rounds int) {
	for findings := w.audit(); len(findings) > 0; findings = w.audit() {
		if rounds++; rounds > 5 {
			w.t.Fatalf("still %v", findings)
		}
		for _, finding := range findings {
			if finding.Mend.GetShelter() != nil {
				finding.Mend.Inode = w.on(0, &record.Command{Kind: &record.Command_Mend{Mend: &record.Mend{Kind: &record.Mend_MakeShelter{}}}}).Made
			}
			w.on(ShardOf(finding.Mend.Inode), &record.Command{Kind: &record.Command_Mend{Mend: finding.Mend}})
		}
	}
	return rounds
}

func TestAnyLostRecordIsFoundAndNoInodeIsLostToTheRepair(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t, 2)
		w.cross(w.making(in(root, "first"), syscall.S_IFDIR), 1)
		w.walk()
		w.grow(t, 10, func(func(*world) *pb.Change, uint32) { w.walk() })
		before := w.walk()
		var keys []kv.Key
		for _, v := range w.views {
			for _, kind := range []byte{keyName, keyPosition, keyParent, keyInode, keyOrphan} {
				records, _ := kv.Run(w.db, v.key(kind), nil)
				for _, stored := range records {
					keys = append(keys, stored.Key)
				}
			}
		}
		keys = slices.DeleteFunc(keys, func(key kv.Key) bool { return slices.Equal(key, w.key(keyInode, root)) })
		for _, key := range rapid.SliceOfN(rapid.SampledFrom(keys), 1, 2).Draw(t, "lost") {
			_ = w.db.Delete(key, pebble.NoSync)
		}
		if w.repair() == 0 {
			t.Fatal("nothing was found")
		}
		after := slices.Collect(maps.Values(w.walk()))
		for path, attr := range before {
			if w.Inode(attr.Inode) != nil && !slices.ContainsFunc(after, func(a *pb.Attr) bool { return a.Inode == attr.Inode }) {
				t.Fatalf("%s cannot be reached", path)
			}
		}
	})
}

func TestALoopOfDirectoriesIsOpenedAndSheltered(t *testing.T) {
	w := newWorld(t, 2)
	w.cross(w.making(in(root, "a"), syscall.S_IFDIR), 1)
	w.cross(w.making(in(w.walk()["/a"].Inode, "b"), syscall.S_IFDIR), 0)
	a, b := w.walk()["/a"].Inode, w.walk()["/a/b"].Inode
	for _, mend := range []*record.Mend{
		{Inode: root, Kind: &record.Mend_Drop{Drop: &pb.Named{Name: in(root, "a"), Inode: a}}},
		{Inode: b, Kind: &record.Mend_Shelter{Shelter: &pb.DirEntry{Inode: a, Type: syscall.S_IFDIR}}},
	} {
		w.on(ShardOf(mend.Inode), &record.Command{Kind: &record.Command_Mend{Mend: mend}})
	}
	if w.repair(); len(w.walk()) != 4 {
		t.Error(w.outline())
	}
}
