polkit.addRule(function (action, subject) {
    if (users.indexOf(subject.user) < 0) {
        return polkit.Result.NOT_HANDLED;
    }
    if (action.id == "org.debian.pcsc-lite.access_pcsc") {
        return polkit.Result.YES;
    }
    if (action.id == "org.debian.pcsc-lite.access_card") {
        // pcscd puts the reader's and the slot's numbers after the label.
        var name = /^(.*) [0-9A-F]{2,} [0-9A-F]{2}$/.exec(action.lookup("reader"));
        // Encoded, since polkit's engine spells characters beyond U+FFFF in two ways.
        if (name && labels.map(encodeURIComponent).indexOf(encodeURIComponent(name[1])) >= 0) {
            return polkit.Result.YES;
        }
    }
    return polkit.Result.NOT_HANDLED;
});
