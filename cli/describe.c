/* Puts an object's attributes into words. */
#include "cli/describe.h"

#include <sys/stat.h>

static const struct file_type {
    uint32_t bits;
    char letter;
    const char *name;
} file_types[] = {
    {S_IFREG, '-', "file"},
    {S_IFDIR, 'd', "directory"},
    {S_IFLNK, 'l', "symlink"},
    {S_IFIFO, 'p', "fifo"},
    {S_IFSOCK, 's', "socket"},
    {S_IFBLK, 'b', "block device"},
    {S_IFCHR, 'c', "character device"},
    {0, '?', "unknown"},
};

static const struct file_type *type_of(uint32_t mode)
{
    const struct file_type *type = file_types;
    while (type->bits && type->bits != (mode & S_IFMT))
        type++;
    return type;
}

const char *describe_mode(uint32_t mode, char text[MODE_TEXT_LENGTH])
{
    text[0] = type_of(mode)->letter;
    for (unsigned bit = 0; bit < 9; bit++)
        text[1 + bit] = mode & (S_IRUSR >> bit) ? "rwx"[bit % 3] : '-';
    for (unsigned group = 0; group < 3; group++) {
        char *execute = &text[3 + 3 * group];
        if (mode & (S_ISUID >> group))
            *execute = (*execute == 'x' ? "sst" : "SST")[group];
    }
    text[10] = '\0';
    return text;
}

const char *describe_home(const struct object_info *info)
{
    return info->flags & OBJECT_MAPPABLE ? "mappable" : "packed";
}

void describe_object(struct report *report, const char *name, const struct object_info *info)
{
    char mode[MODE_TEXT_LENGTH];
    report_text(report, "name", name);
    report_text(report, "type", type_of(info->mode)->name);
    report_number(report, "id", info->id);
    report_size(report, "size", info->size);
    report_size(report, "disk_bytes", info->disk_bytes);
    report_text(report, "class", size_class_name(heap_size_class(info->size)));
    report_text(report, "home", describe_home(info));
    report_flag(report, "fixed", info->flags & OBJECT_FIXED);
    report_flag(report, "sealed", info->flags & OBJECT_SEALED);
    report_flag(report, "atomic", info->flags & OBJECT_ATOMIC);
    if (report->as_json)
        report_number(report, "mode", info->mode & ALLPERMS);
    else
        report_text(report, "mode", describe_mode(info->mode, mode));
    report_number(report, "uid", info->uid);
    report_number(report, "gid", info->gid);
    report_number(report, "links", info->links);
    report_time(report, "atime", info->atime);
    report_time(report, "mtime", info->mtime);
    report_time(report, "ctime", info->ctime);
}
