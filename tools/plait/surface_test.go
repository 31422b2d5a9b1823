package main

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/plaitfs/plait/internal/settings"
)

const module = "github.com/plaitfs/plait/"

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// Each line of a file in api/ is a promise. `make generate` adds the new ones, and removes none.
func TestTheSurfaceKeepsEveryPromise(t *testing.T) {
	for name, list := range map[string]func(*testing.T) []string{"client": clientAPI, "wire": wireSchema, "commands": commandLine, "json": jsonFields, "uapi": moduleABI} {
		path, now := "../../api/"+name+".txt", list(t)
		stored, _ := os.ReadFile(path) // without it, all is new
		promised := strings.FieldsFunc(string(stored), func(r rune) bool { return r == '\n' })
		for _, line := range promised {
			if !slices.Contains(now, line) {
				t.Errorf("a break of api/%s.txt, which promises: %s", name, line)
			}
		}
		all := slices.Compact(slices.Sorted(slices.Values(append(now, promised...))))
		if updating {
			must(0, os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644))(t)
		} else if len(all) > len(promised) {
			t.Errorf("api/%s.txt lacks what is new: run make generate", name)
		}
	}
}

func clientAPI(t *testing.T) (lines []string) {
	exports := map[string]string{}
	for line := range strings.Lines(string(must(exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", module+"client").Output())(t))) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	pkg := must(importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) }).Import(module + "client"))(t)
	parameterName := regexp.MustCompile(`([(,] ?)\w+ ([^,)])`)
	show := func(of types.Type) string {
		return parameterName.ReplaceAllString(types.TypeString(of, (*types.Package).Name), "$1$2")
	}
	for _, name := range slices.DeleteFunc(pkg.Scope().Names(), func(name string) bool { return !token.IsExported(name) }) {
		object := pkg.Scope().Lookup(name)
		if constant, ok := object.(*types.Const); ok {
			name += " = " + constant.Val().String()
		}
		if _, isType := object.(*types.TypeName); !isType {
			lines = append(lines, name+" "+show(object.Type()))
			continue
		}
		if fields, ok := object.Type().Underlying().(*types.Struct); ok {
			lines = append(lines, name+" struct")
			for field := range fields.Fields() {
				if field.Exported() {
					lines = append(lines, name+"."+field.Name()+" "+show(field.Type()))
				}
			}
		} else {
			lines = append(lines, name+" "+show(object.Type().Underlying())) // so a method that is added to an interface is a break
		}
		for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, name+"."+method.Obj().Name()+" "+show(method.Type()))
			}
		}
	}
	return lines
}

// matches returns each, as its groups.
func matches(t *testing.T, pattern string, globs ...string) (found []string) {
	for _, glob := range globs {
		for _, path := range must(filepath.Glob("../../" + glob))(t) {
			for _, groups := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(must(os.ReadFile(path))(t)), -1) {
				if !strings.HasSuffix(path, "_test.go") {
					found = append(found, strings.Join(groups[1:], " "))
				}
			}
		}
	}
	return found
}

// wireSchema has what is stored too. Names are not on the wire, so a field is known by its number.
func wireSchema(t *testing.T) []string {
	lines := slices.Concat(
		matches(t, `Method\[(.*)\]\{Name: "(\w+)", Op: (\d+)`, "internal/wire/op*.go", "server/meta/peers.go"),
		matches(t, `(?m)^\t(\w+) +(Op|Status) = (\d+)`, "internal/wire/*.go"))
	addEnums := func(enums protoreflect.EnumDescriptors) {
		for i := range enums.Len() {
			for j, values := 0, enums.Get(i).Values(); j < values.Len(); j++ {
				lines = append(lines, fmt.Sprint(enums.Get(i).FullName(), " ", values.Get(j).Name(), " = ", values.Get(j).Number()))
			}
		}
	}
	var addMessages func(protoreflect.MessageDescriptors)
	addMessages = func(messages protoreflect.MessageDescriptors) {
		for i := range messages.Len() {
			m := messages.Get(i)
			addEnums(m.Enums())
			addMessages(m.Messages())
			for j := range m.Fields().Len() {
				f := m.Fields().Get(j)
				kind := f.Kind().String()
				if f.Message() != nil {
					kind = string(f.Message().FullName())
				}
				lines = append(lines, fmt.Sprint(m.FullName(), " ", f.Number(), " ", f.Cardinality(), " ", kind, " ", f.Name()))
			}
		}
	}
	for file := range protoregistry.GlobalFiles.RangeFiles {
		if strings.HasPrefix(string(file.Package()), "plait.") {
			addEnums(file.Enums())
			addMessages(file.Messages())
		}
	}
	return lines
}

func commandLine(t *testing.T) (lines []string) {
	eachCommand(newRoot(&parent{}), func(cmd *cobra.Command) {
		lines = append(lines, cmd.CommandPath())
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			lines = append(lines, strings.TrimSuffix(fmt.Sprintf("%s --%s %s -%s", cmd.CommandPath(), flag.Name, flag.Value.Type(), flag.Shorthand), " -"))
		})
	})
	for _, form := range optionForms {
		lines = append(lines, "mount option "+form)
	}
	for _, setting := range clusterSettings {
		lines = append(lines, "cluster setting "+setting.name)
	}
	for _, table := range []reflect.Type{reflect.TypeFor[settings.File](), reflect.TypeFor[settings.Node]()} {
		for field := range table.Fields() {
			lines = append(lines, fmt.Sprint("plait.toml ", table.Name(), " ", strings.Split(field.Tag.Get("toml"), ",")[0], " ", field.Type.Kind()))
		}
	}
	return slices.Concat(lines, matches(t, `"(GET /[^"]*)"`, "internal/monitor/*.go", "tools/plait/board/*.go"),
		matches(t, `\.(Counter|Gauge|Flag)\("(\w+)", `, "internal/monitor/*.go", "*/metrics.go", "*/*/metrics.go", "tools/plait/board/*.go"))
}

func jsonFields(t *testing.T) (lines []string) {
	field := regexp.MustCompile("(?m)^\t\\w+ +(\\S+) +`json:\"(\\w+)")
	for _, declaration := range matches(t, `(?ms)^type (\w+) struct \{$(.*?)^\}`, "client/*.go", "daemon/*.go", "bpf/*.go", "tools/bench/*.go", "tools/plait/*.go", "tools/plait/*/*.go") {
		for _, groups := range field.FindAllStringSubmatch(declaration, -1) {
			lines = append(lines, strings.Fields(declaration)[0]+" "+groups[2]+" "+groups[1])
		}
	}
	return lines
}

// moduleABI numbers the members of enums and structs, since their places are their meaning.
func moduleABI(t *testing.T) (lines []string) {
	header := regexp.MustCompile(`(?s)/\*.*?\*/|\\\n`).ReplaceAllString(string(must(os.ReadFile("../../kmod/uapi/plait.h"))(t)), "")
	tidy := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	for _, define := range regexp.MustCompile(`(?m)^#define .*`).FindAllString(header, -1) {
		lines = append(lines, tidy(define))
	}
	for _, groups := range regexp.MustCompile(`(?ms)^((enum|struct) ?\w*) ?\{(.*?)\};`).FindAllStringSubmatch(header, -1) {
		members := strings.Split(strings.TrimRight(tidy(groups[3]), ",;"), map[string]string{"enum": ",", "struct": ";"}[groups[2]])
		for i, member := range members {
			if tidy(member) != "PLAIT_OP_LIMIT" {
				lines = append(lines, fmt.Sprintf("%s %02d %s", tidy(groups[1]), i, tidy(member)))
			}
		}
		if groups[2] == "struct" {
			lines = append(lines, fmt.Sprint(tidy(groups[1]), " has ", len(members), " members"))
		}
	}
	return lines
}

func TestImportsPointOneWay(t *testing.T) {
	allowed := map[string]string{
		"internal": "internal", "bpf": "bpf daemon", "client": "client internal", "daemon": "daemon client internal", "server": "server internal",
		"tools": "tools bpf daemon client server internal", "test": "test tools bpf daemon client server internal",
	}
	top := func(path string) string { return strings.Split(strings.TrimPrefix(path, module), "/")[0] }
	checked := 0
	for line := range strings.Lines(string(must(exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...").Output())(t))) {
		paths := strings.Fields(line)
		for _, imported := range slices.DeleteFunc(paths[1:], func(path string) bool { return !strings.HasPrefix(path, module) }) {
			if checked++; !slices.Contains(strings.Fields(allowed[top(paths[0])]), top(imported)) {
				t.Errorf("%s imports %s", paths[0], imported)
			}
		}
	}
	if checked == 0 {
		t.Error("go list found no import")
	}
}

func TestTheAlertsAndTheManualNameTheMetricsThatThereAre(t *testing.T) {
	exported := append(matches(t, `(?m)^(?:Counter|Gauge|Flag) (\w+)$`, "api/commands.txt"), "control_request_seconds")
	documented := matches(t, "`plait_(\\w+)", "docs/watching.md")
	for _, name := range append(matches(t, `plait_(\w+)`, "packaging/prometheus/alerts.yml"), documented...) {
		if !slices.Contains(exported, name) {
			t.Errorf("there is no metric plait_%s", name)
		}
	}
	for _, name := range exported {
		if !slices.Contains(documented, name) {
			t.Errorf("docs/watching.md lacks plait_%s", name)
		}
	}
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	for _, page := range append(must(filepath.Glob("../../docs/*.md"))(t), "../../README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(string(must(os.ReadFile(page))(t)), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			text, _ := os.ReadFile(target)
			_, err := os.Stat(target)
			if err != nil || (link[2] != "" && !slices.ContainsFunc(strings.Split(string(text), "\n"), func(line string) bool {
				return strings.HasPrefix(line, "#") && strings.ReplaceAll(strings.TrimSpace(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(line), "")), " ", "-") == link[2]
			})) {
				t.Errorf("%s: %s leads nowhere", page, link[0])
			}
		}
	}
}
