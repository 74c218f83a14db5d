# usage: awk -v output=DIRECTORY -v version=VERSION -v date=DATE -f api.awk HEADER...
# Makes a manual page of each public header, and an alias of it for each function and ioctl.
#
# A header opens with a comment whose first phrase is its title. After that, a comment and the
# declarations up to the next blank line are an entry, and "/* ---- Title" starts a section. In a
# comment, indented lines are list items if they start with a dash, and otherwise are code.

# A heading starts a paragraph by itself.
function emit(text) {
    if (after_heading)
        sub(/^\.PP\n?/, "", text)
    if (text != "") {
        body[page] = body[page] text "\n"
        after_heading = text ~ /^\.S[HS]/
    }
}

function escape(text) {
    gsub(/\\/, "\\e", text)
    return text ~ /^[.']/ ? "\\&" text : text
}

function literal(text) {
    text = escape(text)
    gsub(/-/, "\\-", text)
    return text
}

# Sets `arguments` in italics, and the names of calls, constants and errors in bold.
function prose(text,    done, word) {
    text = escape(text)
    while (match(text, /`[^`]*`|nv[hm]_[a-z_]+(\.h)?|(NVH|NVM|NVHEAP)_[A-Z_]+|-?E[2A-Z][A-Z][A-Z]+/)) {
        word = substr(text, RSTART, RLENGTH)
        done = done substr(text, 1, RSTART - 1)
        text = substr(text, RSTART + RLENGTH)
        if (word ~ /^`/)
            done = done "\\fI" substr(word, 2, length(word) - 2) "\\fR"
        else
            done = done (done ~ /[A-Z_]$/ ? word : "\\fB" literal(word) "\\fR")
    }
    return done text
}

function trim(text) {
    sub(/^ +/, "", text)
    return text
}

# Prints the comment from line `first` on.
function print_comment(first,    i, line, state) {
    for (i = first; i <= comment_lines; i++) {
        line = comment[i]
        if (state == "code" && line !~ /^    /)
            emit(".fi\n.RE")
        if (line == "") {
            state = "gap"
        } else if (line ~ /^  - /) {
            emit(".IP \\(bu 2\n" prose(substr(line, 5)))
            state = "item"
        } else if (line ~ /^  -E[A-Z0-9]+ /) {
            emit(".TP 10\n.B " literal(first_word(line)))
            emit(prose(trim(substr(line, 3 + length(first_word(line))))))
            state = "item"
        } else if (line ~ /^    / && state != "item") {
            emit((state == "code" ? "" : ".PP\n.RS 4\n.nf\n") literal(substr(line, 5)))
            state = "code"
        } else {
            if (state != "" && !(state == "item" && line ~ /^ /)) {
                emit(".PP")
                state = ""
            }
            emit(prose(trim(line)))
        }
    }
    if (state == "code")
        emit(".fi\n.RE")
    comment_lines = 0
}

function first_word(line,    words) {
    split(line, words, " ")
    return words[1]
}

# Headers are wider than a terminal, so parameters are wrapped anew.
function print_function(text,    name, count, parts, i, line) {
    sub(/^NVH_API /, "", text)
    match(text, /[a-z_0-9]+\(/)
    name = substr(text, RSTART, RLENGTH - 1)
    add_alias(name)
    count = split(text, parts, ", ")
    line = parts[1]
    for (i = 2; i <= count; i++) {
        if (length(line) + length(parts[i]) > 68) {
            emit("\\fB" literal(line) ",\\fR")
            line = "        " parts[i]
        } else {
            line = line ", " parts[i]
        }
    }
    emit("\\fB" literal(line) "\\fR")
}

# A comment at the end of a line goes under it, if the two would not fit.
function print_code(text,    at, remark) {
    if (text ~ /^#define NVH_IOC_[A-Z_]+ +_IO/)
        add_alias(first_word(substr(text, 9)))
    if ((at = index(text, "/*"))) {
        remark = substr(text, at)
        text = substr(text, 1, at - 1)
    }
    if (length(text remark) <= 71) {
        emit("\\fB" literal(text) "\\fR" literal(remark))
        return
    }
    sub(/ +\\$/, " \\", text)
    sub(/ +$/, "", text)
    if (text != "")
        emit("\\fB" literal(text) "\\fR")
    if (remark != "")
        emit(".RS " (text == "" ? 4 : 8) "\n.fi\n" prose(remark) "\n.nf\n.RE")
}

function add_alias(name,    file) {
    names[page] = names[page] ", " name
    file = output "/" name ".3"
    print ".so man3/" page ".3" > file
    close(file)
}

function end_entry(    i) {
    if (code_lines) {
        emit(".PP\n.nf")
        for (i = 1; i <= code_lines; i++)
            if (code[i] ~ /^NVH_API /)
                print_function(code[i])
            else
                print_code(code[i])
        emit(".fi")
    }
    if (comment_lines && code_lines) {
        emit(".RS 4")
        print_comment(1)
        emit(".RE")
    } else if (comment_lines) {
        emit(".PP")
        print_comment(1)
    }
    code_lines = 0
}

function end_comment(    text) {
    if (!(page in title)) {
        text = comment[1]
        sub(/^nvheap: /, "", text)
        sub(/[:.].*|, (for|and that|on) .*/, "", text)
        title[page] = tolower(substr(text, 1, 1)) substr(text, 2)
        emit(".SH DESCRIPTION")
        print_comment(1)
    } else if (sub(/^---- /, "", comment[1])) {
        text = comment[1]
        sub(/[:.] .*/, "", text)
        comment[1] = trim(substr(comment[1], length(text) + 2))
        comment[1] = toupper(substr(comment[1], 1, 1)) substr(comment[1], 2)
        emit(".SS " escape(text))
        print_comment(comment[1] != "" ? 1 : comment[2] == "" ? 3 : 2)
    }
}

FNR == 1 {
    end_entry()
    header = FILENAME
    sub(/.*\/include\//, "", header)
    page = header
    sub(/\.h$/, "", page)
    sub(/\//, "_", page)
    pages[++page_count] = page
    included[page] = header ~ /\// ? "nvheap.h" : header
}

/^#include <nvheap\// {
    name = $2
    gsub(/<|\.h>/, "", name)
    sub(/\//, "_", name)
    emit(".PP\n.BR " name " (3)")
    next
}

/^#ifdef __cplusplus/, /^#endif/ { next }
/^#(if|endif|include|define [A-Z_]+_H$|define NVH_API)|clang-format/ { next }

/^\/\*/ {
    end_entry()
    in_comment = 1
}

in_comment {
    line = $0
    in_comment = !sub(/ *\*\/$/, "", line)
    if (in_comment || line != "")
        comment[++comment_lines] = substr(line, 4)
    if (!in_comment)
        end_comment()
    next
}

/^$/ {
    end_entry()
    next
}

code_lines && code[code_lines] ~ /^NVH_API .*[^;]$/ {
    code[code_lines] = code[code_lines] " " trim($0)
    next
}

{ code[++code_lines] = $0 }

END {
    end_entry()
    for (n = 1; n <= page_count; n++) {
        page = pages[n]
        file = output "/" page ".3"
        print ".TH " toupper(page) " 3 " date " \"nvheap " version "\"\n.nh\n.ad l" > file
        print ".SH NAME\n" page names[page] " \\- " title[page] > file
        print ".SH SYNOPSIS\n.B #include <" included[page] ">" > file
        if (page != "nvheap_ioctl")
            print ".PP\nBuild with \\fBpkg\\-config \\-\\-cflags \\-\\-libs nvheap\\fR." > file
        printf "%s.SH SEE ALSO\n.BR nvheap (1)", body[page] > file
        for (i = 1; i <= page_count; i++)
            if (i != n && included[pages[i]] == pages[i] ".h")
                printf ",\n.BR %s (3)", pages[i] > file
        print "" > file
        close(file)
    }
}
