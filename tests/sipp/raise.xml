<?xml version="1.0" encoding="UTF-8"?>
<!-- An alert from 48.8584 N, 2.2945 E. Keys: mc (the service), domain, identity, client, group. -->
<scenario name="raise">
  <send retrans="500">
    <![CDATA[
      MESSAGE sip:[mc]-pf@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <[identity]>;tag=[pid]-[call_number]
      To: <sip:[mc]-pf@[domain]>
      Call-ID: [call_id]
      CSeq: 1 MESSAGE
      P-Asserted-Identity: <[identity]>
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mc]
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.[mc]";require;explicit
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.[mc]-info+xml

      <[mc]info xmlns="urn:3gpp:ns:[mc]Info:1.0"><[mc]-Params>
      <[mc]-request-uri type="Normal"><[mc]URI>[group]</[mc]URI></[mc]-request-uri>
      <alert-ind type="Normal"><[mc]Boolean>true</[mc]Boolean></alert-ind>
      <[mc]-client-id type="Normal"><[mc]String>[client]</[mc]String></[mc]-client-id>
      </[mc]-Params></[mc]info>
      --part
      Content-Type: application/vnd.3gpp.[mc]-location-info+xml

      <location-info xmlns="urn:3gpp:ns:[mc]LocationInfo:1.0">
      <Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate>
      <longitude type="Normal"><threebytes>106931</threebytes></longitude>
      <latitude type="Normal"><threebytes>4553932</threebytes></latitude>
      </CurrentCoordinate></CurrentLocation></Report>
      </location-info>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
